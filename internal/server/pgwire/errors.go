package pgwire

import (
	"errors"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// The SQLSTATEs that only a session has.
const (
	protocolViolation    sqlerr.Code = "08P01"
	invalidBinary        sqlerr.Code = "22P03"
	activeTransaction    sqlerr.Code = "25001"
	readOnlyTransaction  sqlerr.Code = "25006"
	noActiveTransaction  sqlerr.Code = "25P01"
	failedTransaction    sqlerr.Code = "25P02"
	idleInTransaction    sqlerr.Code = "25P03"
	undefinedStatement   sqlerr.Code = "26000"
	invalidAuthorization sqlerr.Code = "28000"
	invalidPassword      sqlerr.Code = "28P01"
	undefinedPortal      sqlerr.Code = "34000"
	undefinedSavepoint   sqlerr.Code = "3B001"
	duplicatePortal      sqlerr.Code = "42P03"
	duplicateStatement   sqlerr.Code = "42P05"
	tooManyConnections   sqlerr.Code = "53300"
	fixedSetting         sqlerr.Code = "55P02"
	queryCanceled        sqlerr.Code = "57014"
	internalError        sqlerr.Code = "XX000"
)

// response describes an error. text is the SQL that its position counts in.
func response(severity string, err error, text string) *pgproto3.ErrorResponse {
	r := &pgproto3.ErrorResponse{Severity: severity, SeverityUnlocalized: severity, Code: string(internalError), Message: cString(err.Error())}
	if e, ok := errors.AsType[*sqlerr.Error](err); ok {
		r.Code = string(e.Code)
		if e.Pos > 0 && e.Pos <= len(text)+1 && text != "" {
			r.Position = int32(utf8.RuneCountInString(text[:e.Pos-1]) + 1)
		}
		if e.Message == "cached plan must not change result type" {
			r.Routine = "RevalidateCachedQuery" // by which JDBC knows to prepare again
		}
	}
	return r
}

// cString makes text fit for a field that a zero byte ends.
func cString(s string) string {
	return strings.ReplaceAll(strings.ToValidUTF8(s, "\uFFFD"), "\x00", "\uFFFD")
}

func checkText(s string) error {
	if !utf8.ValidString(s) || strings.IndexByte(s, 0) >= 0 {
		return sqlerr.New(sqlerr.InvalidEncoding, "invalid byte sequence for encoding UTF8")
	}
	return nil
}
