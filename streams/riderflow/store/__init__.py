"""All of the SQL, for SQLite and PostgreSQL, behind functions named for what they keep."""
