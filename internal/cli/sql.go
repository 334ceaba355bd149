package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/mattn/go-runewidth"
	"github.com/spf13/cobra"
	"golang.org/x/term"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/daemon"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// maxScriptBytes bounds what is read from standard input.
const maxScriptBytes = 64 << 20

var sqlFormats = []string{"table", "json", "csv"}

func (a *app) sqlCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "sql -c PATH [SQL]",
		Short: "Run SQL statements",
		Long: "Run statements, separated by semicolons, each atomic, stopping at the first error.\n" +
			"Without SQL it reads standard input, or is a shell on a terminal.",
		Args: cobra.MaximumNArgs(1),
		Example: `  ingestd sql -c ingestd.hcl "SELECT status, count(*) FROM orders GROUP BY status"
  ingestd sql -c ingestd.hcl --format json < report.sql`,
	}
	format := choiceFlag(c, "format", "how to print rows", sqlFormats...)
	return a.withConfig(c, func(ctx context.Context, c *config.Config, args []string) error {
		if len(args) == 1 {
			return a.runSQL(ctx, c, args[0], format.String())
		}
		if file, ok := a.stdin.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
			return (&shell{app: a, config: c, format: format}).run(ctx)
		}
		script, err := io.ReadAll(io.LimitReader(transform.NewReader(a.stdin, unicode.BOMOverride(transform.Nop)), maxScriptBytes+1))
		if err != nil {
			return err
		}
		if len(script) > maxScriptBytes {
			return fmt.Errorf("the input is longer than the limit of %d MiB", maxScriptBytes>>20)
		}
		return a.runSQL(ctx, c, string(script), format.String())
	})
}

func (a *app) runSQL(ctx context.Context, c *config.Config, sql, format string) error {
	if valid := len(strings.ToValidUTF8(sql, "")); valid != len(sql) {
		at := strings.IndexRune(sql, utf8.RuneError)
		return annotateSQLError(sql, sqlerr.At(at, sqlerr.InvalidEncoding, "the text is not valid UTF-8"))
	}
	_, err := daemon.Call(ctx, c, &control.Request{SQL: &sql}, newPrinter(a.stdout, format).receive)
	return annotateSQLError(sql, err)
}

// annotateSQLError adds to a statement's error its SQLSTATE, and the line that it points at.
func annotateSQLError(sql string, err error) error {
	e, ok := errors.AsType[*sqlerr.Error](err)
	switch {
	case !ok || e.Code == "":
		return err
	case e.Pos == 0 || e.Pos > len(sql)+1:
		return fmt.Errorf("%w (SQLSTATE %s)", err, e.Code)
	}
	const around = 60
	before, after := sql[:e.Pos-1], sql[e.Pos-1:]
	line := strings.Count(before, "\n") + 1
	after, _, _ = strings.Cut(after, "\n")
	left := []rune(before[strings.LastIndex(before, "\n")+1:])
	right := []rune(strings.TrimRight(after, "\r"))
	shown := printable(strings.ReplaceAll(string(left[max(0, len(left)-around):]), "\t", " "))
	return fmt.Errorf("line %d, column %d: %w (SQLSTATE %s)\n  %s%s\n  %s^", line, len(left)+1, err, e.Code,
		shown, printable(string(right[:min(len(right), around)])), strings.Repeat(" ", runewidth.StringWidth(shown)))
}
