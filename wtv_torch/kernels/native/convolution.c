/* A 3 x 3 convolution by Winograd's F(4 x 4, 3 x 3), which takes a quarter of the products (Lavin and Gray, 2016).
 * Images are [batch][row][column][channel], and a `vec` is LANES channels. */

/* Mirrored by `Layer` in convolution.py. */
typedef struct {
    int64_t batch, rows, columns, inputs, outputs, threads;
} Layer;

#define POINTS 36
/* As many sums as the registers hold. */
#define TALL (PARTS > 4 ? 1 : 12 / PARTS)
#define SHORT (PARTS > 4 ? 1 : 8 / PARTS)
#define STEP ((int)(sizeof(part) / sizeof(real)))
#define SIX(i) UNROLLED for (int i = 0; i < 6; i++)
#define FOUR(i) UNROLLED for (int i = 0; i < 4; i++)
typedef int32_t mask __attribute__((vector_size(sizeof(part))));

/* The spare line keeps the points from sharing the cache's sets. */
static inline int64_t pitch_of(int64_t channels) { return GROUP * channels + LANES; }

typedef struct {
    int64_t image, top, left;
} Tile;

static inline int64_t tile_count(const Layer *plan) {
    return plan->batch * ((plan->rows + 3) / 4) * ((plan->columns + 3) / 4);
}

static inline Tile tile_at(const Layer *plan, int64_t number) {
    int64_t across = (plan->columns + 3) / 4, down = (plan->rows + 3) / 4;
    return (Tile){number / across / down, number / across % down * 4, number % across * 4};
}

static inline int64_t pixel_of(const Layer *plan, Tile tile, int row, int column) {
    int64_t y = tile.top + row, x = tile.left + column;
    return y < 0 || y >= plan->rows || x < 0 || x >= plan->columns ? -1 : (tile.image * plan->rows + y) * plan->columns + x;
}

/* Along one axis: six pixels to six points; six points to four pixels; and the transpose of that. */
INLINE void to_points(const part d[6], part v[6]) {
    part a = d[4] - 4 * d[2], b = d[3] - 4 * d[1], c = d[4] - d[2], e = d[3] - d[1];
    v[0] = 4 * d[0] - 5 * d[2] + d[4], v[1] = a + b, v[2] = a - b;
    v[3] = c + 2 * e, v[4] = c - 2 * e, v[5] = 4 * d[1] - 5 * d[3] + d[5];
}

INLINE void to_pixels(const part m[6], part y[4]) {
    part a = m[1] + m[2], b = m[1] - m[2], c = m[3] + m[4], e = m[3] - m[4];
    y[0] = m[0] + a + c, y[1] = b + 2 * e, y[2] = a + 4 * c, y[3] = b + 8 * e + m[5];
}

INLINE void from_pixels(const part y[4], part m[6]) {
    part a = y[0] + y[2], b = y[1] + y[3], c = y[0] + 4 * y[2], e = 2 * y[1] + 8 * y[3];
    m[0] = y[0], m[1] = a + b, m[2] = a - b, m[3] = c + e, m[4] = c - e, m[5] = y[3];
}

/* The points of a tile's 6 x 6 inputs, or with a `side` of 4, of the gradient at its outputs. */
INLINE void transform(const Layer *plan, Tile tile, int side, const real *images, int64_t channels, real *points) {
    int64_t pitch = pitch_of(channels), rim = (side - 4) / 2;
    real zeros[channels];
    const real *at[6][6];
    memset(zeros, 0, sizeof zeros);
    for (int i = 0; i < side; i++)
        for (int j = 0; j < side; j++) {
            int64_t pixel = pixel_of(plan, tile, i - rim, j - rim);
            at[i][j] = pixel < 0 ? zeros : images + pixel * channels;
        }
    for (int64_t c = 0; c < channels; c += STEP) {
        part half[6][6], line[6], done[6];
        SIX(i) if (i < side) {
            SIX(j) if (j < side) line[j] = *(const part *)(at[i][j] + c);
            side == 6 ? to_points(line, half[i]) : from_pixels(line, half[i]);
        }
        SIX(j) {
            SIX(i) if (i < side) line[i] = half[i][j];
            side == 6 ? to_points(line, done) : from_pixels(line, done);
            SIX(i) *(part *)(points + (6 * i + j) * pitch + c) = done[i];
        }
    }
}

static void transform_back(const Layer *plan, Tile tile, const real *points, const real *bias, real *images) {
    int64_t channels = plan->outputs, pitch = pitch_of(channels);
    real unused[channels], *at[4][4];
    for (int i = 0; i < 4; i++)
        for (int j = 0; j < 4; j++) {
            int64_t pixel = pixel_of(plan, tile, i, j);
            at[i][j] = pixel < 0 ? unused : images + pixel * channels;
        }
    for (int64_t c = 0; c < channels; c += STEP) {
        part half[6][4], line[6], done[4];
        SIX(j) {
            SIX(i) line[i] = *(const part *)(points + (6 * i + j) * pitch + c);
            to_pixels(line, half[j]);
        }
        FOUR(i) {
            SIX(j) line[j] = half[j][i];
            to_pixels(line, done);
            FOUR(j) {
                part value = done[j];
                if (bias) value += *(const part *)(bias + c), value = (part)((mask)value & ~(mask)(value < 0));
                *(part *)(at[i][j] + c) = value;
            }
        }
    }
}

/* `height` rows and LANES columns of a product. The rows of `right` and of `sums` are `width` apart. */
INLINE void multiply(int height, int adds, int64_t depth, const real *left, int64_t row_step, int64_t step,
                     const real *right, real *sums, int64_t width) {
    part total[TALL][PARTS];
    UNROLLED for (int r = 0; r < height; r++) EACH_PART total[r][p] = adds ? ((part *)(sums + r * width))[p] : (part){0};
    for (int64_t k = 0; k < depth; k++) {
        UNROLLED for (int r = 0; r < height; r++) {
            EACH_PART total[r][p] += left[r * row_step + k * step] * ((const part *)(right + k * width))[p];
        }
    }
    UNROLLED for (int r = 0; r < height; r++) EACH_PART((part *)(sums + r * width))[p] = total[r][p];
}

static inline int64_t scratch_a_thread(const Layer *plan) {
    return POINTS * (pitch_of(plan->inputs) + pitch_of(plan->outputs));
}

/* `weights` are [point][input][output]. A `bias` is added, and then what is negative becomes 0. */
void convolve(const Layer *plan, const real *images, const real *weights, const real *bias, real *out, real *scratch) {
    int64_t inputs = plan->inputs, outputs = plan->outputs, tiles = tile_count(plan);
    TOGETHER {
        real *before = scratch + RANK * scratch_a_thread(plan), *after = before + POINTS * pitch_of(inputs);
        EACH_OWN(group, (tiles + GROUP - 1) / GROUP) {
            int count = MIN(GROUP, tiles - group * GROUP);
            for (int t = 0; t < (count + TALL - 1) / TALL * TALL; t++)
                transform(plan, tile_at(plan, group * GROUP + MIN(t, count - 1)), 6, images, inputs, before + t * inputs);
            for (int point = 0; point < POINTS; point++)
                for (int64_t o = 0; o < outputs; o += LANES)
                    for (int t = 0; t < count; t += TALL)
                        multiply(TALL, 0, inputs, before + point * pitch_of(inputs) + t * inputs, inputs, 1,
                                 weights + point * inputs * outputs + o,
                                 after + point * pitch_of(outputs) + t * outputs + o, outputs);
            for (int t = 0; t < count; t++)
                transform_back(plan, tile_at(plan, group * GROUP + t), after + t * outputs, bias, out);
        }
    }
}

/* Adds a transposed 2 x 2 convolution of stride 2 to `out`. `weights` are [row][input][column][output]. */
void widen(const Layer *plan, const real *images, const real *weights, const real *bias, real *out) {
    int64_t inputs = plan->inputs, columns = plan->columns, width = 2 * plan->outputs;
    TOGETHER EACH_OWN(row, 2 * plan->batch * plan->rows) {
        const real *right = weights + row % 2 * inputs * width;
        for (int64_t x = 0, height; x < columns; x += height) {
            const real *left = images + (row / 2 * columns + x) * inputs;
            real *sums = out + (row * columns + x) * width;
            height = x + TALL <= columns ? TALL : 1;
            for (int64_t pixel = 0; pixel < 2 * height; pixel++)
                for (int64_t o = 0; o < plan->outputs; o += STEP)
                    *(part *)(sums + pixel * plan->outputs + o) += *(const part *)(bias + o);
            for (int64_t o = 0; o < width; o += LANES)
                if (height == TALL) multiply(TALL, 1, inputs, left, inputs, 1, right + o, sums + o, width);
                else multiply(1, 1, inputs, left, inputs, 1, right + o, sums + o, width);
        }
    }
}

/* Adds the gradient in the weights to `sums`, which is [thread][point][input][output]. */
void correlate(const Layer *plan, const real *images, const real *gradient, real *sums, real *scratch) {
    int64_t inputs = plan->inputs, outputs = plan->outputs, tiles = tile_count(plan);
    TOGETHER {
        real *before = scratch + RANK * scratch_a_thread(plan), *after = before + POINTS * pitch_of(inputs);
        EACH_OWN(group, (tiles + GROUP - 1) / GROUP) {
            int count = MIN(GROUP, tiles - group * GROUP);
            for (int t = 0; t < count; t++) {
                Tile tile = tile_at(plan, group * GROUP + t);
                transform(plan, tile, 6, images, inputs, before + t * inputs);
                transform(plan, tile, 4, gradient, outputs, after + t * outputs);
            }
            for (int point = 0; point < POINTS; point++)
                for (int64_t i = 0; i < inputs; i += SHORT)
                    for (int64_t o = 0; o < outputs; o += LANES)
                        multiply(SHORT, 1, count, before + point * pitch_of(inputs) + i, 1, inputs,
                                 after + point * pitch_of(outputs) + o,
                                 sums + ((RANK * POINTS + point) * inputs + i) * outputs + o, outputs);
        }
    }
}
