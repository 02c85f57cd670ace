"""What an open store holds, and every lock that guards it."""
