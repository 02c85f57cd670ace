"""The kinds of index, a module each. `registry` lists them."""
