"""The record of finished work, from which a killed run goes on."""
