"""Notices a program that acts on Newton's count."""
