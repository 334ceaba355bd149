// Package clients tests the Postgres wire against PostgreSQL's own tools and common drivers and ORMs, each with its
// default settings. The tests have the tag interop, and need what install.sh installs.
package clients
