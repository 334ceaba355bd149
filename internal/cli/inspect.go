package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server/control"
)

func (a *app) explainCommand() *cobra.Command {
	return a.withConfig(&cobra.Command{
		Use:     "explain -c PATH PIPELINE",
		Short:   "Print the steps that a pipeline takes for each event",
		Args:    cobra.ExactArgs(1),
		Example: "  ingestd explain -c ingestd.hcl orders",
	}, func(ctx context.Context, c *config.Config, args []string) error {
		if err := checkPipeline(c, args[0]); err != nil {
			return err
		}
		return a.printSteps(ctx, c, &control.Request{Config: c.Path, Explain: &args[0]}, "")
	})
}

func (a *app) planCommand() *cobra.Command {
	return a.withConfig(&cobra.Command{
		Use:     "plan -c PATH",
		Short:   "Show what a start or a reload would change in the store, without changing it",
		Example: "  ingestd plan -c ingestd.hcl",
	}, func(ctx context.Context, c *config.Config, _ []string) error {
		return a.printSteps(ctx, c, &control.Request{Config: c.Path, Plan: true}, "No changes: the store fits the configuration.")
	})
}

func (a *app) printSteps(ctx context.Context, c *config.Config, r *control.Request, none string) error {
	reply, _, err := a.call(ctx, c, r)
	switch {
	case err != nil:
		return err
	case reply.Refusal != "":
		return configDiagnostics(reply.Refusal)
	case reply.Steps == nil:
		reply.Steps = []string{none}
	}
	for _, step := range reply.Steps {
		fmt.Fprintln(a.stdout, printable(step))
	}
	return nil
}

func (a *app) verifyCommand() *cobra.Command {
	return a.withConfig(&cobra.Command{
		Use:     "verify -c PATH",
		Short:   "Check every index and join index against its rows",
		Example: "  ingestd verify -c ingestd.hcl",
	}, func(ctx context.Context, c *config.Config, _ []string) error {
		reply, _, err := a.call(ctx, c, &control.Request{Verify: true})
		for _, f := range reply.Findings {
			what := fmt.Sprintf("table %s: %s", printable(f.Table), plural(f.Entries, "row"))
			if f.Index != "" {
				what = fmt.Sprintf("  index %s: %s", printable(f.Index), plural(f.Entries, "entry"))
			}
			if f.Join {
				what = "join index" + strings.TrimPrefix(what, "table")
			}
			if f.Backfilling {
				fmt.Fprintln(a.stdout, what+" so far, not checked while it is being backfilled")
				continue
			}
			if f.Unchecked {
				fmt.Fprintln(a.stdout, what+", not checked, as the index that it is joined by differs")
				continue
			}
			if f.Sound() {
				fmt.Fprintln(a.stdout, what+", ok")
				continue
			}
			if f.Example != "" {
				f.Example = ", first at " + f.Example
			}
			fmt.Fprintf(a.stdout, "%s, %d missing, %d extra, %d wrong%s\n", what, f.Missing, f.Extra, f.Wrong, f.Example)
			err = errors.New("verify found differences")
		}
		return err
	})
}
