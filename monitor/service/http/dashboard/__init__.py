"""The operator's page: static files, and the views that they poll."""
