//go:build interop && linux

package interop

import (
	"database/sql"
	"testing"

	"github.com/ingestd/ingestd/internal/servers"
)

// mysqlDatabase is one test's own, on a server of its own. Its name is also the prefix of its topics.
type mysqlDatabase struct {
	name, address string
	pool          *sql.DB
}

// newMySQL starts a server with more settings, of the form name=value.
func newMySQL(t *testing.T, stem, schema string, settings ...string) *mysqlDatabase {
	t.Helper()
	name := unique(stem)
	settings = append(settings, "sync_binlog=0", "innodb_flush_log_at_trx_commit=0", "innodb_buffer_pool_size=32M")
	server, err := servers.StartMySQL(patiently(t), folder(t, name), logOf(name), settings...)
	check(t, err)
	t.Cleanup(server.Kill)
	db := &mysqlDatabase{name: name, address: server.Address}
	_, err = db.open(t, "").ExecContext(t.Context(), "CREATE DATABASE "+name)
	check(t, err)
	db.pool = db.open(t, name)
	db.exec(t, "CREATE TABLE marks (id int AUTO_INCREMENT PRIMARY KEY)")
	db.exec(t, schema)
	return db
}

func (db *mysqlDatabase) open(t *testing.T, database string) *sql.DB {
	t.Helper()
	pool, err := servers.OpenMySQL(db.address, database)
	check(t, err)
	t.Cleanup(func() { _ = pool.Close() })
	return pool
}

func (db *mysqlDatabase) exec(t *testing.T, statements string) {
	t.Helper()
	_, err := db.pool.ExecContext(t.Context(), statements)
	check(t, err)
}

func (db *mysqlDatabase) topics(tables []string) []string {
	var topics []string
	for _, table := range tables {
		topics = append(topics, db.name+"."+db.name+"."+table)
	}
	return topics
}

func (db *mysqlDatabase) connectorSettings(t *testing.T) map[string]string {
	t.Helper()
	return map[string]string{
		"connector.class":       "io.debezium.connector.mysql.MySqlConnector",
		"database.hostname":     "127.0.0.1",
		"database.port":         portOf(db.address),
		"database.user":         "root",
		"database.password":     "",
		"database.server.id":    "1000",
		"database.include.list": db.name,
		"topic.prefix":          db.name,

		"schema.history.internal.kafka.bootstrap.servers": kafka(t).address,
		"schema.history.internal.kafka.topic":             db.name + "-schemas",
	}
}

// logEnd leaves out the file's name: a test writes far too little for a second file.
func (db *mysqlDatabase) logEnd(t *testing.T) (position int64) {
	t.Helper()
	const query = "SELECT local->>'$.binary_log_position' FROM performance_schema.log_status"
	check(t, db.pool.QueryRowContext(t.Context(), query).Scan(&position))
	return position
}

func (db *mysqlDatabase) positionOf(offset storedOffset) int64 { return offset.Pos }

func (db *mysqlDatabase) heartbeat(t *testing.T) {
	t.Helper()
	db.exec(t, "INSERT INTO marks VALUES ()")
}
