"""The one page that `charsens report` writes."""
