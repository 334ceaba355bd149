package upstream

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"

	"github.com/go-sql-driver/mysql"

	"github.com/ingestd/ingestd/config"
)

// mySQL is a Database, of MySQL or of MariaDB.
type mySQL struct {
	reader
	upstream *config.Upstream
}

func newMySQL(u *config.Upstream) *mySQL {
	db := &mySQL{upstream: u}
	db.connect = db.dial
	db.dialect = mysqlDialect{}
	return db
}

// mysqlSettings override the server's defaults. ALLOW_INVALID_DATES lets any stored date be a
// cursor, and net_write_timeout lets a visitor pause while a table without a key is being sent.
var mysqlSettings = []string{
	"SET NAMES utf8mb4",
	fmt.Sprintf(`SET SESSION time_zone = '+00:00', sql_mode = 'ALLOW_INVALID_DATES', autocommit = 1, lock_wait_timeout = %.0f,
		sql_select_limit = 18446744073709551615, sql_big_selects = 1, sql_auto_is_null = 0, net_write_timeout = 3600`, lockTimeout.Seconds()),
	"SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
	// Each server skips the other's comment. MariaDB skips those that name MySQL 5.7 or later.
	"SET SESSION autocommit = 1 /*!50708 , max_execution_time = 0 */ /*M! , max_statement_time = 0 */",
}

// mysqlDriver is what is used of the driver's connection. It is used directly, since
// database/sql would add a pool, and a conversion of every value.
type mysqlDriver interface {
	driver.Conn
	driver.ConnPrepareContext
	driver.ExecerContext
}

func (db *mySQL) dial(ctx context.Context) (connection, error) {
	c, err := db.upstream.MySQL()
	if err != nil {
		return nil, err
	}
	c.ConnectionAttributes = "program_name:ingestd"
	c.Logger = &mysql.NopLogger{}
	connector, err := mysql.NewConnector(c)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	raw, err := connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	conn := mysqlConnection{raw.(mysqlDriver)}
	for _, setting := range mysqlSettings {
		if _, err := conn.raw.ExecContext(ctx, setting, nil); err != nil {
			conn.close()
			return nil, err
		}
	}
	return conn, nil
}

type mysqlConnection struct{ raw mysqlDriver }

// query prepares even a statement without arguments, since only the binary protocol has all digits of a FLOAT.
func (c mysqlConnection) query(ctx context.Context, sql string, args []argument, visit rowVisitor) error {
	statement, err := c.raw.PrepareContext(ctx, sql)
	if err != nil {
		return mysqlError(ctx, err)
	}
	defer func() { _ = statement.Close() }()
	named := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		named[i] = driver.NamedValue{Ordinal: i + 1, Value: arg.value}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	rows, err := statement.(driver.StmtQueryContext).QueryContext(ctx, named)
	if err != nil {
		return mysqlError(ctx, err)
	}
	defer func() { _ = rows.Close() }()

	values := make([]driver.Value, len(rows.Columns()))
	cells := make([][]byte, len(values))
	var digits []byte
	for {
		if err := rows.Next(values); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return mysqlError(ctx, err)
		}
		digits = digits[:0]
		for i, v := range values {
			cells[i], digits = mysqlCell(v, digits)
		}
		if err := visit(cells); err != nil {
			cancel() // or closing would read the rest
			return err
		}
	}
}

// mysqlCell returns the text of a value. That of a number is appended to digits.
func mysqlCell(v driver.Value, digits []byte) (cell, grown []byte) {
	start := len(digits)
	switch v := v.(type) {
	case nil:
		return nil, digits
	case []byte:
		if v == nil {
			return []byte{}, digits
		}
		return v, digits
	case int64:
		digits = strconv.AppendInt(digits, v, 10)
	case float32:
		digits = strconv.AppendFloat(digits, float64(v), 'g', -1, 32)
	case float64:
		digits = strconv.AppendFloat(digits, v, 'g', -1, 64)
	default:
		digits = fmt.Append(digits, v)
	}
	return digits[start:], digits
}

func (c mysqlConnection) close() { _ = c.raw.Close() }

var (
	// valueFreeErrors are about privileges, missing objects, locks and resources.
	valueFreeErrors = []uint16{1038, 1044, 1049, 1054, 1142, 1143, 1146, 1176, 1205, 1213, 1226, 1227, 1317, 1412, 1461, 1615}
	// fatalErrors say that the server is shutting down, or that the connection was killed or idle for too long.
	fatalErrors = []uint16{1053, 1927, 4031}
)

func mysqlError(ctx context.Context, err error) error {
	var refusal *mysql.MySQLError
	if ctx.Err() != nil || !errors.As(err, &refusal) {
		return cmp.Or(ctx.Err(), err)
	}
	stripped := &serverError{code: strconv.Itoa(int(refusal.Number)), fatal: slices.Contains(fatalErrors, refusal.Number)}
	if stripped.fatal || slices.Contains(valueFreeErrors, refusal.Number) {
		stripped.message = refusal.Message
	}
	return stripped
}
