"""Joins the stages: fit, predict and update on distributed vectors."""
