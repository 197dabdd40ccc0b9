/* Threads that share one kernel: OpenMP's, which are torch's own, or else the caller's, each of which has joined. */
#ifdef _OPENMP
#include <omp.h>
#define RANK omp_get_thread_num()
#define THREADS omp_get_num_threads()
#define BARRIER _Pragma("omp barrier")
#define TOGETHER _Pragma("omp parallel num_threads(plan->threads)")
#define EACH_TAKEN(i, end, step) _Pragma("omp for schedule(dynamic) nowait") for (int64_t i = 0; i < (end); i += step)
int has_own_threads(void) { return 1; }
#else
#include <stdatomic.h>
#ifdef _WIN32
__declspec(dllimport) int __stdcall SwitchToThread(void);
#define sched_yield SwitchToThread
#else
#include <sched.h>
#endif

/* Mirrored by `Team` in team.py. */
typedef struct {
    _Atomic int32_t size, arrived, round, is_abandoned;
} Team;
static _Thread_local Team *team;
static _Thread_local int rank;

void join(Team *joined, int place) { team = joined, rank = place; }

/* Mirrored by `Errand` in team.py. A kernel takes pointers and 64-bit integers, and ignores those that it lacks. */
typedef struct {
    void (*kernel)(void *, void *, void *, void *, void *, void *);
    int (*own_rank)(void), (*size)(void);
    void *arguments[6];
    Team team;
} Errand;

/* For each thread of an OpenMP that is loaded, though the compiler knew none. It may give fewer than were asked for. */
void run_errand(Errand *errand) {
    void **each = errand->arguments;
    errand->team.size = errand->size();
    join(&errand->team, errand->own_rank());
    errand->kernel(each[0], each[1], each[2], each[3], each[4], each[5]);
    join(0, 0);
}

static void barrier(void) {
    if (!team) return;
    int32_t round = team->round;
    if (++team->arrived == team->size) team->arrived = 0, team->round++;
    for (int spins = 0; team->round == round && !team->is_abandoned; spins++)
        if (spins > 2000) sched_yield(), spins = 1900;
}

#define RANK rank
#define THREADS (team ? team->size : 1)
#define BARRIER barrier();
#define TOGETHER for (int once = 1; once; once = 0, barrier())
#define EACH_TAKEN(i, end, step) for (int64_t i = RANK * step, stride = THREADS * step; i < (end); i += stride)
int has_own_threads(void) { return 0; }
#endif

static inline void share(int64_t count, int64_t *first, int64_t *end) {
    *first = count * RANK / THREADS;
    *end = count * (RANK + 1) / THREADS;
}

/* No loop waits for the other threads at its end. */
#define EACH_OWN(i, count) for (int64_t i = (count) * RANK / THREADS, own = (count) * (RANK + 1) / THREADS; i < own; i++)
