"""Adapters for other libraries; each is imported only when used."""
