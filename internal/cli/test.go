package cli

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/ruletest"
	"github.com/ingestd/ingestd/pipeline"
)

func (a *app) testCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "test -c PATH [CASE...]",
		Short: "Check rules on sample events, with no broker",
		Long: `Check rules on sample events, with no broker and without touching data_dir.
A case is a folder tests/NAME/ beside the configuration. It starts on empty tables, and holds:

  setup.sql              statements to run first, if any
  PIPELINE.events.jsonl  a message a line, in that pipeline's format
  TABLE.expected.jsonl   all its rows, in any order, as "sql --format json" prints them;
                         a column left out of a line is not compared

Exits 1 if a case fails, and 2 if one cannot be run.`,
		Args: cobra.ArbitraryArgs,
		Example: `  ingestd test -c ingestd.hcl
  ingestd test -c ingestd.hcl --update refunds`,
	}
	update := c.Flags().Bool("update", false, "write the expected files from what the cases give")
	return a.withConfig(c, func(ctx context.Context, c *config.Config, names []string) error {
		if err := pipeline.Check(c, time.Now()); err != nil {
			return err
		}
		cases, err := ruletest.Find(c, names)
		if err != nil {
			return usageError{err}
		}
		return a.runCases(ctx, cases, *update)
	})
}

func (a *app) runCases(ctx context.Context, cases []*ruletest.Case, update bool) error {
	var failed, broken int
	for _, c := range cases {
		result, err := c.Run(ctx, update)
		verdict := "ok"
		lines := result.Failures
		switch {
		case err != nil:
			verdict = "ERROR"
			lines = append(lines, strings.Split(err.Error(), "\n")...)
			broken++
		case lines != nil:
			verdict = "FAIL"
			failed++
		}
		for _, path := range result.Written {
			lines = append(lines, "wrote "+path)
		}
		fmt.Fprintf(a.stdout, "%-5s %s\n", verdict, printable(c.Name))
		for _, line := range lines {
			fmt.Fprintln(a.stdout, "  "+printable(line))
		}
	}
	all := plural(len(cases), "case")
	switch {
	case broken > 0:
		return usageError{fmt.Errorf("%d of %s could not be run", broken, all)}
	case failed > 0:
		return fmt.Errorf("%d of %s failed", failed, all)
	default:
		fmt.Fprintf(a.stdout, "%s passed.\n", all)
		return nil
	}
}
