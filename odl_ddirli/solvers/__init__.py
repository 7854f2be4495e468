"""The loop and its parts. Nothing here knows tomography or learning."""
