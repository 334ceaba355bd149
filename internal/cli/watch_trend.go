package cli

import (
	"fmt"
	"strconv"
	"time"

	"github.com/ingestd/ingestd/pipeline"
)

// trendWindow is how far back rates look, to smooth over batches.
const trendWindow = 10 * time.Second

// trends holds each pipeline's recent past.
type trends map[string]*trend

type trend struct {
	samples []lagSample
	// peak is the greatest lag since the pipeline was last level with its source.
	peak int64
}

type lagSample struct {
	at                   time.Time
	events, lag, offsets int64
	known                bool
}

// observe takes a status, or nil while there is no daemon, after which the rates start afresh.
func (all *trends) observe(status *pipeline.Status, now time.Time) (rows []watchRow) {
	before := *all
	*all = trends{}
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

func (t *trend) observe(p pipeline.Report, now time.Time) watchRow {
	last := lagSample{at: now, events: p.Events, lag: p.Lag, known: p.LagKnown}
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

	row := watchRow{Report: p, lag: "-", rate: "-"}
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
