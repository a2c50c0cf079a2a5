"""The paper as written: signs, the wild refit and its theorems."""
