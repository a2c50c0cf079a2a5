"""The paper as written: the signs and the wild refit."""
