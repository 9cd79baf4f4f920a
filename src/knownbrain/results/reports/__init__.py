"""report.html: one page, with nothing outside it, to look at before trusting a result."""
