CREATE TABLE categories (
    id integer PRIMARY KEY,
    name text NOT NULL
);

CREATE TABLE products (
    id bigint PRIMARY KEY,
    slug text NOT NULL UNIQUE,
    name text NOT NULL,
    category_id integer NOT NULL REFERENCES categories,
    price numeric(10, 2) NOT NULL,
    published boolean NOT NULL DEFAULT true
);

CREATE TABLE stock (
    product_id bigint REFERENCES products ON DELETE CASCADE ON UPDATE CASCADE,
    warehouse text,
    quantity integer NOT NULL,
    PRIMARY KEY (product_id, warehouse)
);

INSERT INTO categories VALUES (1, 'Kitchen'), (2, 'Garden');
INSERT INTO products VALUES
    (1, 'kettle', 'Kettle', 1, 29.00),
    (2, 'teapot', 'Teapot', 1, 18.50),
    (3, 'spade', 'Spade', 2, 24.00);
INSERT INTO stock VALUES (1, 'north', 12), (2, 'north', 3), (3, 'south', 40);
