"""Work beyond the paper: its open questions, and its backups with learned values."""
