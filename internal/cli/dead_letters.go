package cli

import (
	"bufio"
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/daemon"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/deadletter"
)

func eachLetter(ctx context.Context, c *config.Config, which deadletter.Filter, visit func(deadletter.Letter)) error {
	request := &control.Request{Repair: control.Repair{Letters: &control.Letters{Action: control.List, Filter: which}}}
	_, err := daemon.Call(ctx, c, request, func(r *control.Reply) error {
		for _, l := range r.Letters {
			visit(l)
		}
		return nil
	})
	return err
}

func (a *app) listLettersCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "list -c PATH [PIPELINE]",
		Short: "List dead letters, oldest first",
		Long:  "List dead letters, oldest first. Their messages are in the table _dead_letters, where the id is _rowid.",
		Args:  cobra.MaximumNArgs(1),
		Example: `  ingestd dead-letters list -c ingestd.hcl
  ingestd dead-letters list -c ingestd.hcl orders --format json`,
	}
	format := choiceFlag(c, "format", "how to print them", "table", "json", "csv")
	return a.withConfig(c, func(ctx context.Context, c *config.Config, args []string) error {
		var which deadletter.Filter
		if len(args) > 0 {
			which.Pipeline = args[0]
		}
		out := bufio.NewWriter(a.stdout)
		rows := newLayout(out, format.String(), []string{"id", "pipeline", "topic", "partition", "offset", "error"})
		found := false
		err := eachLetter(ctx, c, which, func(l deadletter.Letter) {
			found = true
			rows.row([]value.Value{
				value.NewInt(l.ID), value.NewText(l.Pipeline), value.NewText(l.Topic), value.NewInt(int64(l.Partition)), value.NewInt(l.Offset), value.NewText(l.Error),
			})
		})
		if err == nil && !found && len(args) > 0 {
			err = checkPipeline(c, args[0])
		}
		if err != nil {
			return err
		}
		rows.end(nil)
		return out.Flush()
	})
}

// lettersCommand counts the chosen letters, asks, and acts on them. A pipeline that is no longer declared may still have some.
func (a *app) lettersCommand(c *cobra.Command, action control.Action, question, done string, tell func(control.Repaired) error) *cobra.Command {
	request := &control.Letters{Action: action}
	c.Flags().Int64SliceVar(&request.IDs, "id", nil, "only the letter with this id; may be repeated")
	c.Args = cobra.ExactArgs(1)
	ask := a.addConfirmation(c)
	return a.withConfig(c, func(ctx context.Context, c *config.Config, args []string) error {
		request.Pipeline = args[0]
		if request.Pipeline == "" { // an empty filter would match every pipeline
			return checkPipeline(c, "")
		}
		count := 0
		missing := slices.Clone(request.IDs)
		err := eachLetter(ctx, c, request.Filter, func(l deadletter.Letter) {
			count++
			request.Last = l.ID // letters that arrive after the question are left alone
			missing = slices.DeleteFunc(missing, func(id int64) bool { return id == l.ID })
		})
		if err != nil {
			return err
		}
		unknown := checkPipeline(c, args[0])
		switch {
		case unknown != nil && (count == 0 || action == control.Retry):
			return unknown
		case len(missing) > 0:
			return fmt.Errorf("pipeline %q has no dead letter with id %d; `ingestd dead-letters list` shows the ids", args[0], missing[0])
		case count == 0:
			fmt.Fprintf(a.stdout, "Pipeline %q has no dead letters.\n", args[0])
			return nil
		}
		if action == control.Retry {
			if err := a.applyPendingConfig(ctx, c, ask, done); err != nil {
				return err
			}
		}
		if err := ask(fmt.Sprintf(question, plural(count, "dead letter")), done); err != nil {
			return err
		}
		outcome, err := a.sendRepair(ctx, c, control.Repair{Letters: request})
		if err != nil {
			return err
		}
		return tell(outcome)
	})
}

func (a *app) retryLettersCommand() *cobra.Command {
	return a.lettersCommand(&cobra.Command{
		Use:   "retry -c PATH PIPELINE",
		Short: "Apply a pipeline's dead letters under its present rule",
		Long:  "Apply a pipeline's dead letters under its present rule, oldest first. One that fails again stays, with its new error.",
		Example: `  ingestd dead-letters retry -c ingestd.hcl orders
  ingestd dead-letters retry -c ingestd.hcl orders --id 1769846400000001 --yes`,
	}, control.Retry, "An old event that has no position can overwrite a newer row. Retry %s?", "retried", func(r control.Repaired) error {
		fmt.Fprintf(a.stdout, "%d applied, %d changed nothing, %d failed again.\n", r.Retried.Applied, r.Retried.Skipped, r.Retried.Failed)
		if r.Retried.Failed > 0 {
			return fmt.Errorf("%s failed again; `ingestd dead-letters list` says why", plural(r.Retried.Failed, "dead letter"))
		}
		return nil
	})
}

func (a *app) dropLettersCommand() *cobra.Command {
	return a.lettersCommand(&cobra.Command{
		Use:   "drop -c PATH PIPELINE",
		Short: "Delete a pipeline's dead letters for good",
		Example: `  ingestd dead-letters drop -c ingestd.hcl orders
  ingestd dead-letters drop -c ingestd.hcl orders --id 1769846400000001 --yes`,
	}, control.Drop, "Their events will be lost. Drop %s?", "dropped", func(r control.Repaired) error {
		fmt.Fprintf(a.stdout, "Dropped %s.\n", plural(r.Dropped, "dead letter"))
		return nil
	})
}
