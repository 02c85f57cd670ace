"""The valuer: take a batch, settle a segment, read values."""
