"""Bent relations in a reference: finding them, fitting them with torch, and measuring by them."""
