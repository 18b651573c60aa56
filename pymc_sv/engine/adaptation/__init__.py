"""What tunes the compiled moves in warm-up. It makes no move of its own."""
