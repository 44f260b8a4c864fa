"""`celltide serve`: watches a folder, keeps its history, and answers over HTTP (docs/service.md)."""
