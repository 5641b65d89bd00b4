"""Dated facts make invoices, penalties and a status. Pure."""
