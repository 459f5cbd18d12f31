// The square and disc of inclusion.geo in coarse, curved quadrilaterals, as in the structural
// mechanics benchmark.

Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {1, 1, 0};
Point(4) = {0, 1, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};

Point(5) = {0.5, 0.5, 0};
Point(6) = {0.8, 0.5, 0};
Point(7) = {0.5, 0.8, 0};
Point(8) = {0.2, 0.5, 0};
Point(9) = {0.5, 0.2, 0};
Circle(5) = {6, 5, 7};
Circle(6) = {7, 5, 8};
Circle(7) = {8, 5, 9};
Circle(8) = {9, 5, 6};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

Physical Surface("matrix", 1) = {1};
Physical Surface("inclusion", 2) = {2};
Physical Curve("bottom", 1) = {1};
Physical Curve("right", 2) = {2};
Physical Curve("top", 3) = {3};
Physical Curve("left", 4) = {4};

Transfinite Curve{1:4} = 11;
Transfinite Curve{5:8} = 7;
Mesh.RecombineAll = 1;
Mesh.ElementOrder = 2;
