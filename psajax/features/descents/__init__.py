"""Descents: searches that follow derivatives or a model of the residuals, one point a generation."""
