"""The method of Hou and Liu (arXiv:1409.3619), which the section numbers cite. It reads no file."""
