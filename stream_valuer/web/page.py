"""The web page: static files that read the API."""

from fastapi import FastAPI


def add_page(app: FastAPI) -> None:
    """Serve `/` and `/static`."""
