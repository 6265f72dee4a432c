"""What both stages agree on: models, expressions, the archive format and result rows."""
