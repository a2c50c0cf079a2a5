"""What a picture holds besides scene and noise: blanks, extreme pixels, a mosaic."""
