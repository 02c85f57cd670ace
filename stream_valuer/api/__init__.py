"""What `stream_valuer.__all__` exports: the one public face of the package."""
