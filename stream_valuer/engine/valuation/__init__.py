"""The parts of valuing that vector queries and served rankings share."""
