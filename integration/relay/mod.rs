//! The pipeline from source to log.
