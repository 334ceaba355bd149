package cli

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/mattn/go-runewidth"
	"golang.org/x/term"
)

const eraseLine = "\r\x1b[K"

// meter shows a long command's progress on standard error. A short command shows nothing.
type meter struct {
	out io.Writer
	// delay is the time until the first drawing, and every is the interval after it.
	delay, every time.Duration
	redraws      bool

	mu    sync.Mutex
	timer *time.Timer
	step  step
	drawn bool
}

// step is one stage of a long command.
type step struct {
	what string
	// first is what was done when it was first shown, which does not count towards the rate.
	first, done, total int64
	bytes              bool
	began              time.Time
}

func (a *app) newMeter() *meter {
	if width, _ := screenSize(a.stderr); width > 0 {
		return &meter{out: a.stderr, delay: 500 * time.Millisecond, every: 100 * time.Millisecond, redraws: true}
	}
	return &meter{out: a.stderr, delay: 10 * time.Second, every: 10 * time.Second}
}

// screenSize returns zeros unless out is a terminal that can be redrawn.
func screenSize(out io.Writer) (width, height int) {
	if file, ok := out.(*os.File); ok && os.Getenv("TERM") != "dumb" {
		if width, height, err := term.GetSize(int(file.Fd())); err == nil {
			return width, height
		}
	}
	return 0, 0
}

// show is cheap enough to call for every row. A total of 0 is unknown. The meter keeps drawing until clear.
func (m *meter) show(what string, done, total int64, bytes bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.timer == nil || what != m.step.what || done < m.step.done {
		m.step = step{what: what, first: done, began: time.Now()}
	}
	m.step.done = done
	m.step.total = total
	m.step.bytes = bytes
	if m.timer == nil {
		m.timer = time.AfterFunc(m.delay, m.draw)
	}
}

func (m *meter) draw() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.timer == nil {
		return
	}
	m.timer.Reset(m.every)
	line := m.step.describe(time.Since(m.step.began), m.redraws)
	if !m.redraws {
		fmt.Fprintln(m.out, line)
		return
	}
	width, _ := screenSize(m.out)
	fmt.Fprint(m.out, eraseLine+runewidth.Truncate(line, width-1, "")) // a line that wrapped could not be erased
	m.drawn = true
}

// clear takes the meter off the screen, until the next show.
func (m *meter) clear() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.timer != nil {
		m.timer.Stop()
	}
	if m.drawn {
		fmt.Fprint(m.out, eraseLine)
	}
	m.timer = nil
	m.drawn = false
}

func (s step) describe(elapsed time.Duration, animated bool) string {
	amount := func(n int64) string {
		if s.bytes {
			return byteSize(uint64(max(0, n)))
		}
		return shortCount(n)
	}
	head := printable(s.what)
	rate := float64(s.done-s.first) / max(elapsed.Seconds(), 0.001)
	var facts []string
	switch {
	case s.total > 0:
		part := min(1, float64(s.done)/float64(s.total))
		if animated {
			head += " " + bar(part)
		}
		facts = append(facts, percent(part), amount(s.done)+" of "+amount(max(s.done, s.total)))
	case animated:
		head += " " + string(`|/-\`[elapsed/(100*time.Millisecond)%4])
	}
	if s.total == 0 && s.done > 0 {
		facts = append(facts, amount(s.done))
	}
	if rate > 0 {
		facts = append(facts, amount(int64(rate))+"/s")
	}
	if rate > 0 && s.total > s.done {
		facts = append(facts, shortTime(float64(s.total-s.done)/rate)+" left")
	} else {
		facts = append(facts, shortTime(elapsed.Seconds())+" so far")
	}
	if !animated {
		head += ":"
	}
	return head + " " + strings.Join(facts, ", ")
}

func bar(part float64) string {
	const width = 16
	full := int(max(0, min(1, part)) * width)
	return "[" + strings.Repeat("#", full) + strings.Repeat(".", width-full) + "]"
}
