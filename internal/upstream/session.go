package upstream

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"time"
)

const (
	connectTimeout = 5 * time.Second
	// lockTimeout bounds the wait behind DDL. MySQL counts it in whole seconds.
	lockTimeout = 2 * time.Second
)

// connection is a read-only connection that returns every value as text.
type connection interface {
	// query calls visit for each row. A cell is nil for NULL, and lasts only for the call.
	query(ctx context.Context, sql string, args []argument, visit rowVisitor) error
	close()
}

type rowVisitor func(cells [][]byte) error

// argument is a parameter of a statement. PostgreSQL takes a string, with the OID of its type or zero.
type argument struct {
	value driver.Value
	oid   uint32
}

// serverError is a server's refusal, without any text that could quote a value.
type serverError struct {
	// code is PostgreSQL's SQLSTATE, or MySQL's number.
	code    string
	message string
	// fatal says that the server has ended the connection.
	fatal bool
}

func (e *serverError) Error() string {
	if e.message == "" {
		return fmt.Sprintf("the server reported error %s, whose text is left out since it may quote a value", e.code)
	}
	return fmt.Sprintf("%s (error %s)", e.message, e.code)
}

// session holds a connection from its first use until it fails.
type session struct {
	connect func(context.Context) (connection, error)
	conn    connection
}

// query runs a statement. It returns an error of visit as it is.
func (s *session) query(ctx context.Context, sql string, args []argument, visit rowVisitor) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	reused := s.conn != nil
	if !reused {
		conn, err := s.connect(ctx)
		if err != nil {
			return fmt.Errorf("cannot connect to the upstream database: %w", err)
		}
		s.conn = conn
	}
	visited := false
	err := s.conn.query(ctx, sql, args, func(cells [][]byte) error {
		visited = true
		return visit(cells)
	})
	var refusal *serverError
	if err == nil || errors.As(err, &refusal) && !refusal.fatal {
		return err
	}
	s.Close()
	if reused && !visited {
		// Servers and proxies end idle connections, which shows only at their next use.
		return s.query(ctx, sql, args, visit)
	}
	return err
}

// texts returns all rows of a small result, with NULL as the empty string.
func (s *session) texts(ctx context.Context, sql string, args ...argument) ([][]string, error) {
	var rows [][]string
	err := s.query(ctx, sql, args, func(cells [][]byte) error {
		row := make([]string, len(cells))
		for i, cell := range cells {
			row[i] = string(cell)
		}
		rows = append(rows, row)
		return nil
	})
	return rows, err
}

func (s *session) Close() {
	if s.conn != nil {
		s.conn.close()
		s.conn = nil
	}
}
