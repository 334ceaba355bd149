package upstream

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/internal/servers"
)

// TestPostgresDelivery starts a server of its own, since it needs logical decoding and a standby.
func TestPostgresDelivery(t *testing.T) {
	if os.Getenv("INGESTD_TEST_POSTGRES") == "" {
		t.Skip("INGESTD_TEST_POSTGRES names no server, so none may be installed")
	}
	dir := t.TempDir()
	must(t, os.Chmod(filepath.Dir(dir), 0o711)) // the server may run as another user
	start := func() *servers.Server {
		server, err := servers.StartPostgres(t.Context(), dir, filepath.Join(t.TempDir(), "log"), "wal_level=logical", "fsync=off", "synchronous_commit=off")
		must(t, err)
		t.Cleanup(server.Kill)
		return server
	}
	server := start()
	address := servers.PostgresURL(server.Address, "postgres")
	connect := func(parameters string) *pgconn.PgConn {
		conn, err := pgconn.Connect(t.Context(), address+parameters)
		must(t, err)
		t.Cleanup(func() { _ = conn.Close(context.Background()) })
		return conn
	}
	writer := connect("")
	exec := func(sql string) {
		t.Helper()
		must(t, writer.Exec(t.Context(), sql).Close())
	}
	await := func(db Database, want DeliveryState) Delivery {
		t.Helper()
		now, err := db.Now(t.Context())
		must(t, err)
		for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(20 * time.Millisecond) {
			got, err := db.Delivery(t.Context(), now)
			must(t, err)
			if got.State == want {
				return got
			}
			if time.Now().After(deadline) {
				t.Fatalf("got %+v, want state %d", got, want)
			}
		}
	}
	exec("CREATE TABLE items (id int); CREATE PUBLICATION p FOR ALL TABLES; CREATE ROLE reader LOGIN")
	exec("SELECT pg_create_logical_replication_slot('connector', 'pgoutput')")
	exec("INSERT INTO items VALUES (1)")
	db := open(t, address)
	if got := await(db, Behind); !strings.Contains(got.Reason, `"connector" is behind and has no connector`) {
		t.Errorf("got %+v", got)
	}

	// This connector confirms nothing, and the little that it is sent fits in its socket.
	connector := connect("&replication=database").Frontend()
	connector.Send(&pgproto3.Query{String: "START_REPLICATION SLOT connector LOGICAL 0/0 (proto_version '1', publication_names 'p')"})
	must(t, connector.Flush())
	await(db, Sent)
	exec("BEGIN; INSERT INTO items VALUES (2)")
	await(db, Sent)
	exec("COMMIT")

	reader := open(t, strings.Replace(address, "postgres@", "reader@", 1))
	await(reader, Hidden)
	exec("GRANT pg_read_all_stats TO reader")
	await(reader, Sent)

	exec("CREATE DATABASE other")
	exec("CHECKPOINT")
	server.Kill()
	must(t, os.WriteFile(filepath.Join(dir, "standby.signal"), nil, 0o644))
	_, err := open(t, servers.PostgresURL(start().Address, "other")).Tables(t.Context())
	mustFail(t, err, "standby with no logical slot")
}
