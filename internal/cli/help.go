package cli

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/internal/daemon"
	"github.com/ingestd/ingestd/internal/dataformat"
)

// usageTemplate ends in the examples, which are what stays on the screen.
const usageTemplate = `Usage:
  {{if .HasAvailableSubCommands}}{{.CommandPath}} COMMAND{{else}}{{.UseLine}}{{end}}
{{- if .HasAvailableSubCommands}}

Commands, each with its own --help:
{{- range .Commands}}{{if or .IsAvailableCommand (eq .Name "help")}}
  {{rpad .Name .NamePadding}} {{.Short}}{{end}}{{end}}{{end}}
{{- if .HasAvailableFlags}}

Flags:
{{.Flags.FlagUsages | trimTrailingWhitespaces}}{{end}}
{{- if .HasExample}}

Examples:
{{.Example}}{{end}}
`

func addHelp(root *cobra.Command) {
	root.SetUsageTemplate(usageTemplate)
	root.InitDefaultHelpCmd()
	for _, c := range root.Commands() {
		if c.Name() == "help" {
			c.Use = "help [COMMAND]"
			c.Short = "Show a command's help"
			c.Long = ""
			c.Example = "  ingestd help status\n  ingestd help wal dump"
		}
	}
}

func (a *app) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version, what it was built with, and its data format",
		Args:    cobra.NoArgs,
		Example: "  ingestd version",
		Run: func(*cobra.Command, []string) {
			fmt.Fprintf(a.stdout, "ingestd %s\n%s %s/%s\ndata format %s\n", daemon.Version(), runtime.Version(), runtime.GOOS, runtime.GOARCH, dataformat.Number)
		},
	}
}
