"""The code that trains the bundled networks; the card beside this folder has the commands."""
