"""Models from other libraries, code and files, and answers for people."""
