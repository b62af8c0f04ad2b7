"""`SPIRALW` against AdamW and its peers."""
