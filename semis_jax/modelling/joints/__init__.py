"""Draws that a user already has, moved to the real line, with their log joint density there."""
