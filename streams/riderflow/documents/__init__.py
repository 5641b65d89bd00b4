"""Invoices, statements and notices, as printable pages and as PDF. riderflow sends none of them."""
