"""The valuation code that vector queries and served rankings share."""
