"""What the user reads: an analysis with its verdict, and the HTML pages."""
