"""The kept statements beside the store's cash: loading both for `bank.matching`, and showing its result."""
