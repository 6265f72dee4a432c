"""Expression trees, their text and their calculus."""
