"""Tests that an answer must pass: for another branch, and for terms that switch."""
