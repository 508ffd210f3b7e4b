/* Implements the log's queue, and the thread that writes and rotates its file. */
#include "cli/common/log_file.h"

#include "cli/common/thread.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define LOG_NAME "log"
#define OLD_LOG_NAME "log.old"
#define LOG_SIZE_MAX MIB          /* Some ten thousand lines. */
#define LOG_QUEUE_MAX (256 * KIB) /* Enough for a line about each link of a large volume at once. */
/* Milliseconds that a flush waits. A working disk needs far less, and one that hangs must not stop an
 * exit. */
#define FLUSH_MILLISECONDS 2000

struct log_batch {
	size_t size, lines;
	size_t dropped; /* Lines that came after these and did not fit. */
	char text[LOG_QUEUE_MAX];
};

struct log_file {
	int directory;
	size_t size; /* Of the file. Only the thread uses it. */
	pthread_t thread;

	pthread_mutex_t mutex; /* Guards what follows, and is never held while the disk is waited for. */
	pthread_cond_t changed;
	int fd; /* Only the thread changes it. */
	bool captures_stderr, closing;
	struct log_batch *queue; /* One of `batches`. The thread writes the other. */
	struct log_batch batches[2];
};

/* Lines that are not yet written, or reported as dropped. A signal handler reads it. */
static atomic_size_t pending_lines;

void log_time_format(char text[LOG_TIME_MAX])
{
	struct timespec now;
	struct tm parts;

	clock_gettime(CLOCK_REALTIME, &now);
	size_t size = gmtime_r(&now.tv_sec, &parts) ? strftime(text, LOG_TIME_MAX, "%FT%T", &parts) : 0;

	snprintf(text + size, LOG_TIME_MAX - size, ".%03ldZ", now.tv_nsec / 1000000);
}

static int reopen(struct log_file *file)
{
	int fd = openat(file->directory, LOG_NAME, O_WRONLY | O_CREAT | O_APPEND | O_NOFOLLOW | O_CLOEXEC,
			0600);
	int old = file->fd;

	if (fd < 0)
		return -errno;
	off_t end = lseek(fd, 0, SEEK_END);

	file->size = (size_t)GREATER(end, 0);
	pthread_mutex_lock(&file->mutex);
	file->fd = fd;
	if (file->captures_stderr)
		dup2(fd, STDERR_FILENO);
	pthread_mutex_unlock(&file->mutex);
	if (old >= 0)
		close(old);
	return 0;
}

static bool rotate_if_full(struct log_file *file)
{
	if (file->size < LOG_SIZE_MAX)
		return true;
	renameat(file->directory, LOG_NAME, file->directory, OLD_LOG_NAME);
	return reopen(file) == 0 && file->size < LOG_SIZE_MAX;
}

/* A line that the disk refuses is lost. */
static void write_line(struct log_file *file, const char *line, size_t size)
{
	ssize_t written = rotate_if_full(file) ? write(file->fd, line, size) : 0;

	file->size += (size_t)GREATER(written, 0);
}

static void write_dropped(struct log_file *file, size_t dropped)
{
	char when[LOG_TIME_MAX], line[128];

	log_time_format(when);
	snprintf(line, sizeof(line), "%s warning: the disk was too slow for the log; lines dropped: %zu\n",
		 when, dropped);
	write_line(file, line, strlen(line));
}

static void write_batch(struct log_file *file, struct log_batch *batch)
{
	for (size_t done = 0, size; done < batch->size; done += size) {
		const char *line = batch->text + done, *end = memchr(line, '\n', batch->size - done);

		size = end ? (size_t)(end - line) + 1 : batch->size - done;
		write_line(file, line, size);
	}
	if (batch->dropped > 0)
		write_dropped(file, batch->dropped);
	pending_lines -= batch->lines + batch->dropped;
	batch->size = batch->lines = batch->dropped = 0;
}

/* Wait for lines, and take all that are queued. Returns NULL once the file is closing and none are left. */
static struct log_batch *take_batch(struct log_file *file)
{
	pthread_mutex_lock(&file->mutex);
	struct log_batch *batch = file->queue;

	while (batch->lines + batch->dropped == 0 && !file->closing)
		pthread_cond_wait(&file->changed, &file->mutex);
	file->queue = &file->batches[batch == &file->batches[0]];
	pthread_mutex_unlock(&file->mutex);
	return batch->lines + batch->dropped > 0 ? batch : NULL;
}

static void *write_batches(void *argument)
{
	for (struct log_batch *batch; (batch = take_batch(argument));)
		write_batch(argument, batch);
	return NULL;
}

void log_file_append(struct log_file *file, const char *line)
{
	size_t size = strlen(line);

	pthread_mutex_lock(&file->mutex);
	struct log_batch *batch = file->queue;

	/* A shorter line does not follow a dropped one, so that the count stands where the gap is. */
	if (batch->dropped > 0 || size > LOG_QUEUE_MAX - batch->size) {
		batch->dropped++;
	} else {
		memcpy(batch->text + batch->size, line, size);
		batch->size += size;
		batch->lines++;
	}
	pending_lines++;
	pthread_cond_signal(&file->changed);
	pthread_mutex_unlock(&file->mutex);
}

void log_file_capture_stderr(struct log_file *file)
{
	pthread_mutex_lock(&file->mutex);
	file->captures_stderr = dup2(file->fd, STDERR_FILENO) >= 0;
	pthread_mutex_unlock(&file->mutex);
}

/* This polls, since a signal handler cannot wait on a condition variable. */
void log_file_flush(void)
{
	for (int waited = 0; pending_lines > 0 && waited < FLUSH_MILLISECONDS; waited++)
		poll(NULL, 0, 1);
}

/* The handler runs once, so the signal that it raises ends the process. */
static void on_abort(int number)
{
	log_file_flush();
	raise(number);
}

static void free_file(struct log_file *file)
{
	if (file->fd >= 0)
		close(file->fd);
	pthread_cond_destroy(&file->changed);
	pthread_mutex_destroy(&file->mutex);
	free(file);
}

int log_file_open(struct log_file **file, int directory)
{
	struct log_file *made = allocate(sizeof(*made));

	made->directory = directory;
	made->fd = -1;
	made->queue = made->batches;
	pthread_mutex_init(&made->mutex, NULL);
	pthread_cond_init(&made->changed, NULL);
	int error = reopen(made);

	if (error == 0)
		error = thread_start(&made->thread, "copse-log", write_batches, made);
	if (error < 0) {
		free_file(made);
		return error;
	}
	sigaction(SIGABRT, &(struct sigaction){.sa_handler = on_abort, .sa_flags = SA_RESETHAND}, NULL);
	*file = made;
	return 0;
}

void log_file_close(struct log_file *file)
{
	if (!file)
		return;
	pthread_mutex_lock(&file->mutex);
	file->closing = true;
	pthread_cond_signal(&file->changed);
	pthread_mutex_unlock(&file->mutex);
	pthread_join(file->thread, NULL);
	free_file(file);
}
