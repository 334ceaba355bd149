package cli

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/mattn/go-runewidth"

	"github.com/ingestd/ingestd/pipeline"
)

// watch shows the pipelines until a signal comes, whether a daemon runs or not.
func (a *app) watch(ctx context.Context, dataDir string, interval time.Duration, asJSON bool) error {
	ctx, stop := untilSignal(ctx)
	defer stop()
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	var all trends
	drawn := 0 // lines of the last frame, which the next one overwrites
	for {
		status, absent := liveStatus(ctx, dataDir)
		if ctx.Err() != nil {
			return nil
		}
		now := time.Now()
		rows := all.observe(status, now)
		var err error
		width, height := screenSize(a.stdout)
		switch {
		case asJSON:
			err = printStatusJSON(a.stdout, absent == nil, status)
		case width == 0:
			_, err = fmt.Fprint(a.stdout, watchLines(rows, absent, now))
		default:
			lines := watchScreen(rows, absent, now)
			if room := max(2, height-1); len(lines) > room {
				lines = append(lines[:room-1], fmt.Sprintf("and %d more lines", len(lines)-room+1))
			}
			frame := "\r" + strings.Repeat("\x1b[A", drawn)
			for _, line := range lines {
				frame += runewidth.Truncate(line, width-1, "") + "\x1b[K\n"
			}
			_, err = fmt.Fprint(a.stdout, frame+"\x1b[J")
			drawn = len(lines)
		}
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

// watchRow is what is shown of a pipeline.
type watchRow struct {
	pipeline.PipelineStatus
	lag, rate string
	// For a pipeline that is behind, part is the fraction of its peak lag that it has
	// worked off, and outlook says when it will be done.
	behind  bool
	part    float64
	outlook string
}

func watchLines(rows []watchRow, absent error, now time.Time) (text string) {
	stamp := now.Format(time.RFC3339)
	if absent != nil {
		return fmt.Sprintf("%s waiting: %s\n", stamp, printable(absent.Error()))
	}
	if len(rows) == 0 {
		return stamp + " there are no pipelines\n"
	}
	for _, r := range rows {
		text += fmt.Sprintf("%s %s state=%s lag=%s rate=%s", stamp, printable(r.Name), r.State, r.lag, r.rate)
		if r.behind {
			text += strings.TrimRight(" "+percent(r.part)+" "+r.outlook, " ")
		}
		text += "\n"
	}
	return text
}

func watchScreen(rows []watchRow, absent error, now time.Time) []string {
	head := now.Format(time.TimeOnly) + "  Ctrl-C leaves."
	if absent != nil {
		return []string{head, "Waiting: " + printable(absent.Error())}
	}
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprint(w, head, "\nPIPELINE\tSTATE\tLAG\tEVENTS/S\t")
	for _, r := range rows {
		fmt.Fprintf(w, "\n%s\t%s\t%s\t%s\t", printable(r.Name), r.State, r.lag, r.rate)
		if r.behind {
			fmt.Fprint(w, bar(r.part), " ", percent(r.part), " ", r.outlook)
		}
	}
	for _, r := range rows {
		if r.Halt != nil {
			fmt.Fprintf(w, "\n%s halted: %s", printable(r.Name), printable(r.Halt.Error))
		}
	}
	_ = w.Flush() // into memory
	return strings.Split(text.String(), "\n")
}

// trendWindow is how far back rates look, to smooth over batches.
const trendWindow = 10 * time.Second

// trends holds each pipeline's recent past.
type trends map[string]*trend

type trend struct {
	samples []glimpse
	// peak is the greatest lag since the pipeline was last level with its source.
	peak int64
}

type glimpse struct {
	at                   time.Time
	events, lag, offsets int64
	known                bool
}

// observe takes a status, or nil while there is no daemon, after which the rates start afresh.
func (all *trends) observe(status *pipeline.Status, now time.Time) (rows []watchRow) {
	before := *all
	*all = (trends{})
	if status == nil {
		return nil
	}
	for _, p := range status.Pipelines {
		t := before[p.Name]
		if t == nil {
			t = new(trend)
		}
		(*all)[p.Name] = t
		rows = append(rows, t.observe(p, now))
	}
	return rows
}

func (t *trend) observe(p pipeline.PipelineStatus, now time.Time) watchRow {
	last := glimpse{at: now, events: p.Events, lag: p.Lag, known: p.LagKnown}
	for _, part := range p.Partitions {
		last.offsets += part.Offset
	}
	if n := len(t.samples); n > 0 {
		if previous := t.samples[n-1]; previous.known != last.known || previous.events > last.events || previous.offsets > last.offsets {
			t.samples = nil
		}
	}
	for len(t.samples) > 1 && now.Sub(t.samples[0].at) > trendWindow {
		t.samples = t.samples[1:]
	}
	t.samples = append(t.samples, last)

	row := watchRow{PipelineStatus: p, lag: "-", rate: "-"}
	first := t.samples[0]
	seconds := now.Sub(first.at).Seconds()
	if p.LagKnown {
		row.lag = strconv.FormatInt(p.Lag, 10)
	}
	if seconds > 0 {
		row.rate = fmt.Sprintf("%.0f", float64(last.events-first.events)/seconds)
	}
	// A running pipeline always has a little lag. It is behind when that is more than it reads in a second.
	fellBehind := p.State == "running" && seconds > 0 && float64(p.Lag) > float64(last.offsets-first.offsets)/seconds
	row.behind = p.LagKnown && p.Lag > 0 && (p.State == "catching_up" || fellBehind)
	if !row.behind {
		t.peak = p.Lag
		return row
	}
	t.peak = max(t.peak, p.Lag)
	row.part = float64(t.peak-p.Lag) / float64(t.peak)
	// The fall is taken from the window's greatest lag, so that a burst does not hide that it is being worked off.
	top := first
	for _, s := range t.samples {
		if s.lag >= top.lag && s.lag > first.lag {
			top = s
		}
	}
	if top.lag > p.Lag {
		row.outlook = shortTime(float64(p.Lag)*now.Sub(top.at).Seconds()/float64(top.lag-p.Lag)) + " left"
	} else if last.offsets > first.offsets || seconds >= trendWindow.Seconds()/2 { // a large batch takes a while to commit
		row.outlook = "not gaining"
	}
	return row
}
