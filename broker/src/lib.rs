//! A message broker whose only state is a SQL database.
