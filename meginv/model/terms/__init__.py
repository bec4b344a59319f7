"""The terms of a recording's cross-spectrum, each in its own file. `models.py` lists them."""
