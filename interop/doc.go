// Package interop tests the ingestd binary against real servers: Apache Kafka,
// Kafka Connect with Debezium, PostgreSQL and nats-server. Its tests are behind
// the build tag interop; docs/guarantees.md says how to run them.
package interop
