"""What a study can test. A measure is a small frozen object; adding one touches one file."""
