"""Trajectory classes: a few kinds of course that together describe a cohort."""
