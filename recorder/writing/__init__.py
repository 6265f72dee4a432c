"""Write archives so that no crash damages one."""
