package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/pipeline/repair"
)

func (a *app) repairCommands() []*cobra.Command {
	return []*cobra.Command{
		a.compactCommand(), a.backupCommand(), a.restoreCommand(),
		a.pauseCommand(), a.resumeCommand(), a.skipCommand(), a.rebuildCommand(), a.recoverCommand(), a.settleCommand(),
		group("dead-letters", "List, retry and drop the events that could not be applied", a.listLettersCommand(), a.retryLettersCommand(), a.dropLettersCommand()),
		group("resync", "Bring a table level with a new snapshot of its source", a.resyncCommands()...),
		group("guard", "Change what deduplication remembers", a.resetGuardCommand()),
		group("sink", "Repair an outbound sink", a.resetSinkCommand()),
		group("offsets", "Change where a pipeline reads", a.resetOffsetsCommand()),
	}
}

// sendRepair sends a repair, and returns its outcome.
func (a *app) sendRepair(ctx context.Context, c *config.Config, r control.Repair) (control.Repaired, error) {
	reply, _, err := a.call(ctx, c, &control.Request{Repair: r})
	return reply.Repaired, err
}

// repairPipeline sends a request that restarts a pipeline, and says when it goes on.
func (a *app) repairPipeline(ctx context.Context, c *config.Config, name string, r control.Repair) error {
	reply, running, err := a.call(ctx, c, &control.Request{Repair: r})
	switch {
	case err != nil:
		return err
	case slices.Contains(reply.Paused, name):
		fmt.Fprintf(a.stdout, "Pipeline %q is paused until `ingestd resume`.\n", name)
	case running:
		fmt.Fprintf(a.stdout, "Pipeline %q tries again; `ingestd status` shows how it fares.\n", name)
	default:
		fmt.Fprintf(a.stdout, "Pipeline %q will try again when the daemon starts.\n", name)
	}
	return nil
}

// withPipeline is withConfig for a command whose one argument names a pipeline.
func (a *app) withPipeline(c *cobra.Command, body func(ctx context.Context, c *config.Config, name string) error) *cobra.Command {
	c.Args = cobra.ExactArgs(1)
	return a.withConfig(c, func(ctx context.Context, c *config.Config, args []string) error {
		if err := checkPipeline(c, args[0]); err != nil {
			return err
		}
		return body(ctx, c, args[0])
	})
}

// addConfirmation adds the --yes flag to a command, and returns a function that asks the
// user a question. Unless the user agrees, it fails with "nothing was <done>".
func (a *app) addConfirmation(c *cobra.Command) func(question, done string) error {
	yes := c.Flags().BoolP("yes", "y", false, "do not ask")
	answers := bufio.NewReader(a.stdin)
	return func(question, done string) error {
		if *yes {
			return nil
		}
		fmt.Fprint(a.stderr, question, " [y/N] ")
		answer, err := answers.ReadString('\n')
		if err != nil { // no answer is a no, and has not ended the line
			fmt.Fprintln(a.stderr)
		}
		answer = strings.ToLower(strings.TrimSpace(answer))
		if answer == "y" || answer == "yes" {
			return nil
		}
		return fmt.Errorf("nothing was %s; answer y, or add --yes", done)
	}
}

func (a *app) compactCommand() *cobra.Command {
	return a.withConfig(&cobra.Command{
		Use:     "compact -c PATH",
		Short:   "Give back the disk space of deleted rows and dropped columns",
		Example: "  ingestd compact -c ingestd.hcl",
	}, func(ctx context.Context, c *config.Config, _ []string) error {
		_, _, err := a.call(ctx, c, &control.Request{Compact: true})
		if err == nil {
			fmt.Fprintln(a.stdout, "The store is compacted.")
		}
		return err
	})
}

func (a *app) pauseCommand() *cobra.Command {
	return a.withPipeline(&cobra.Command{
		Use:     "pause -c PATH PIPELINE",
		Short:   "Stop a pipeline until it is resumed, across restarts too",
		Example: "  ingestd pause -c ingestd.hcl orders",
	}, func(ctx context.Context, c *config.Config, name string) error {
		return a.repairPipeline(ctx, c, name, control.Repair{Pause: &name})
	})
}

func (a *app) resumeCommand() *cobra.Command {
	c := &cobra.Command{
		Use:     "resume -c PATH PIPELINE",
		Short:   "Have a halted or paused pipeline go on",
		Example: "  ingestd resume -c ingestd.hcl orders",
	}
	renamed := c.Flags().Bool("renamed", false, "the table was renamed at the source: read on under its new name")
	return a.withPipeline(c, func(ctx context.Context, c *config.Config, name string) error {
		return a.repairPipeline(ctx, c, name, control.Repair{Resume: &name, Renamed: *renamed})
	})
}

func (a *app) skipCommand() *cobra.Command {
	c := &cobra.Command{
		Use:     "skip -c PATH PIPELINE --topic TOPIC --partition N --offset N",
		Short:   "Move one event to the table _dead_letters, and go on",
		Example: "  ingestd skip -c ingestd.hcl orders --topic shop.public.orders --partition 3 --offset 1042",
	}
	var skip repair.Skip
	c.Flags().StringVar(&skip.Topic, "topic", "", "the topic, stream or file")
	c.Flags().Int32Var(&skip.Partition, "partition", 0, "the partition")
	c.Flags().Int64Var(&skip.Offset, "offset", -1, "the event's offset")
	c.Flags().BoolVar(&skip.Rebuild, "rebuild", false, "skip it in the pipeline's rebuild instead")
	return a.withPipeline(c, func(ctx context.Context, c *config.Config, name string) error {
		skip.Pipeline = name
		if skip.Topic == "" || skip.Offset < 0 {
			return usageError{errors.New("--topic and --offset are needed; the `halted` log line has the whole command")}
		}
		if !skip.Rebuild {
			return a.repairPipeline(ctx, c, name, control.Repair{Skip: &skip})
		}
		_, err := a.sendRepair(ctx, c, control.Repair{Skip: &skip})
		if err == nil {
			fmt.Fprintln(a.stdout, "The rebuild will leave that event out; `ingestd rebuild` goes on with it.")
		}
		return err
	})
}

func (a *app) resetGuardCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "reset -c PATH PIPELINE",
		Short: "Forget the events that a pipeline has seen, so that they apply again",
		Long: "Forget the events that a pipeline has seen, and how far each key has come. Events that were skipped\n" +
			"before stay skipped, unless `ingestd offsets reset` has them read again.",
		Example: "  ingestd guard reset -c ingestd.hcl orders",
	}
	ask := a.addConfirmation(c)
	return a.withPipeline(c, func(ctx context.Context, c *config.Config, name string) error {
		if err := ask("An event that comes late, or again, will be applied. Reset the guard?", "reset"); err != nil {
			return err
		}
		return a.repairPipeline(ctx, c, name, control.Repair{ResetVersions: &name})
	})
}

// describeRepair says what is unfinished, and how to end it.
func describeRepair(r repair.Status) string {
	if r.Kind == repair.KindResync {
		return fmt.Sprintf("Table %q has had a resync under way since %s. End it with `ingestd resync finish` or `ingestd resync cancel`.",
			r.Table, r.Since.Format(time.RFC3339))
	}
	return fmt.Sprintf("Table %q has an unfinished rebuild, %s behind. `ingestd rebuild` of pipeline %q goes on with it, or with --cancel gives it up.",
		r.Table, plural(r.Behind, "offset"), r.Pipeline)
}

// applyPendingConfig applies the configuration's files if they have changed, so that it is the corrected rule that runs.
func (a *app) applyPendingConfig(ctx context.Context, c *config.Config, ask func(question, done string) error, done string) error {
	reply, running, err := a.call(ctx, c, &control.Request{Config: c.Path, Plan: true})
	if err == nil && reply.Changes {
		fmt.Fprintln(a.stdout, "The configuration has changes that are not in use yet:")
		for _, step := range reply.Steps {
			fmt.Fprintln(a.stdout, " ", printable(step))
		}
		// With no daemon, the next request brings the store in line itself.
		err = ask("Make them first?", done)
		if err == nil && running {
			reply, _, err = a.call(ctx, c, &control.Request{Reload: true})
		}
	}
	if reply.Refusal != "" {
		return errors.Join(err, configDiagnostics(reply.Refusal))
	}
	return err
}
